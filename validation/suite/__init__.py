"""The command ``validate``: its plan, its run, its page, and the limits and the reference that it checks."""
