# Supply covers demand with a confidence. docs/guarantees.md lists the keys.
name: chance
