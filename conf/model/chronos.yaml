# The pretrained Chronos-2. docs/pretrained.md lists the keys.
name: chronos
