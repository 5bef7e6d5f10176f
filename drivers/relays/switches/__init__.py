"""Drivers that have no serial port: smart plugs over MQTT, and programs."""
