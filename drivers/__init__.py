"""All I/O with the outside: relays, telemetry, MQTT and systemd."""

if __name__ == "drivers":  # as a plug-in for release 0.1 imports it
    from chargectl.old_names import forward

    forward("drivers.relays.protocol")
