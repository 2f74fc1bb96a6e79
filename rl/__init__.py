"""Reinforcement learning for intraday dispatch and for secondary frequency control."""
