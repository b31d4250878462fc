"""The methods that InfoTree is compared with, one per module. `docs/strategies.md` lists departures from the papers."""
