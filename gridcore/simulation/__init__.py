"""The simulator, which applies set-points to what happens, balances the plant and keeps the bill."""
