"""Plans and switches the RF chargers of a wireless-power testbed."""
