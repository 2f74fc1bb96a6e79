# One commitment for a best and a worst case. docs/guarantees.md lists the keys.
name: interval
