"""The main job, ``validate``: its plan, its run, its page, and the limits and reference that it is held to."""
