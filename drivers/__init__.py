"""All I/O with the outside: relays, telemetry, MQTT, storage and systemd."""
