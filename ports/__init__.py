"""What a board adds to the core. Deployed as `bms_ports`, so its modules import one another relatively."""
