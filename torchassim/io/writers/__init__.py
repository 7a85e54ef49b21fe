"""The files of a result: flow.nc and the way back from it, tables and exports."""
