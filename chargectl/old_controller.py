"""Installed as the top-level module `controller`, which plug-ins for release 0.1 import."""

from chargectl.old_names import forward

forward("controller.planners.problem")
