"""A case: a plant with its devices, tariff, network and series, loaded and checked.

`overlay` reads the keys of a case file, and `loader` turns them into the `Case` of `case`. On the way, `wiring` joins
the devices to their networks, and `balances` checks that every carrier can balance. `conditions` holds the values that
a case's signals take over some steps.
"""
