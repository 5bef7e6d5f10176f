"""The decisions, and the program around them."""

if __name__ == "controller":  # as a plug-in for release 0.1 imports it
    from chargectl.old_names import forward

    forward("controller.planners.problem")
