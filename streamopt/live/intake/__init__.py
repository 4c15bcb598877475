"""From MQTT payloads to checked samples and commands, on a clock that only advances."""
