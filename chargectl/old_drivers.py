"""Installed as the top-level module `drivers`, which plug-ins for release 0.1 import."""

from chargectl.old_names import forward

forward("drivers.relays.protocol")
