"""From a gateway's message to a sensor's stored energy."""
