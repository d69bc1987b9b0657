"""Sensors and switches behind one interface, `driver.Driver`. A board loads only those that it has."""
