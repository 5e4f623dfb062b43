"""The paper's tracker (sections 2 to 4 and 8)."""
