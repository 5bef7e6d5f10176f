"""`ctl place`: where chargers may go, the search among those places, and the result."""
