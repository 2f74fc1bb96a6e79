# The cheapest worst day of a set of errors. docs/guarantees.md lists the keys.
name: robust
