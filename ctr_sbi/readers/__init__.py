"""From a user's files to slits: tables of line-centre values, and instruments' spectra."""
