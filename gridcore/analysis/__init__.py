"""What a schedule means for a network: line flows, N-1 security, carbon flow and metering."""
