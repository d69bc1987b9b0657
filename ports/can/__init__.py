"""Tells an inverter the pack's limits over CAN. docs/can.md has the frames, and bms.dbc describes them for tools."""
