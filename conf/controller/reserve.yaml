# A fixed spinning reserve. docs/guarantees.md lists the keys.
name: reserve
