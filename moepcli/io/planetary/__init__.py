"""Planetary archives: PDS3, PDS4 and ISIS3. A label says where raw values lie."""
