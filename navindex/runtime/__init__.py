"""What the machine offers: threads, memory and progress bars."""
