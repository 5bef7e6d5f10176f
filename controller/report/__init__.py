"""The status, explanations and wording."""
