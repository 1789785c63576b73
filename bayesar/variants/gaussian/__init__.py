"""SAR, SEM and SARAR with independent normal errors."""
