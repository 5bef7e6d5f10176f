"""Figures. matplotlib is an optional extra, so these modules are imported only when something is drawn."""
