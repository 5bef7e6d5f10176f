"""Relay boards: a protocol in each file, beside one shared serial link."""
