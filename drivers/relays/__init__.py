"""Whatever switches chargers. `driver.py` is the one interface, and `bank.py` is what the rest calls."""
