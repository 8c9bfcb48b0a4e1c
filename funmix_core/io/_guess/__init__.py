"""Find the image or the spectra in tables and arrays that do not say how they are laid out."""
