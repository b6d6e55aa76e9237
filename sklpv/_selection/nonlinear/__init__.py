"""The search for a scheduled model, from the linear one."""
