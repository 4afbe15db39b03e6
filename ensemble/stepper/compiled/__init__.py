"""What any compiled stepper needs: the cache of compiled code, a vector type and normal random numbers."""
