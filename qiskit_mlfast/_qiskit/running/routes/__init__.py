"""The ways by which a run reaches its backend. `choice.py` picks one."""
