"""What ``solve`` adds to the iteration: its stopping rule and its ρ."""
