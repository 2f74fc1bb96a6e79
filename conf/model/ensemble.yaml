# A blend of several forecasters, by default cnn_lstm and chronos. docs/pretrained.md lists the keys.
name: ensemble
