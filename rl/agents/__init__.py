"""Dispatch agents: their policy, their training, and the shield that checks their actions."""
