"""Weight the donors and the earlier periods to track the treated (Arkhangelsky et al. 2021)."""
