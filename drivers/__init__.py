"""All I/O with the outside: relays, telemetry, MQTT and systemd."""
