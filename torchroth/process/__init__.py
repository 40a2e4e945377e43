"""The paper's random shape process (section 2.5)."""
