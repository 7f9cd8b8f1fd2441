"""An objective on a table, as the engine sees it: snapshots, estimates and Hessians."""
