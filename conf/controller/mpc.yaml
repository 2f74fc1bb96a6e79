# Looks past midnight on many paths, and follows the meter within a band.
name: mpc
