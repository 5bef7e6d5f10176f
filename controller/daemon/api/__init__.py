"""How operators and other programs reach a running daemon: its requests, MQTT and Home Assistant."""
