"""OPC UA and Modbus to the MQTT protocol, as a device would speak it."""
