"""What the commands on a daily table share."""
