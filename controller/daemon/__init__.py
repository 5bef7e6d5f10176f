"""The loop that joins the core to the drivers and a real clock."""
