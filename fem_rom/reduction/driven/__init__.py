"""The reductor for a time loop with inputs, whose tolerance holds for every signal in their ranges."""
