"""Readers of MATPOWER and pandapower network files."""
