"""SAR, SEM and SARAR with Student's t errors."""
