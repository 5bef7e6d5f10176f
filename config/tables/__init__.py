"""Reading the tables that users write: layouts, efficiency curves, measured energies and scripts."""
