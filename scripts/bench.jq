# The tables and the chart of the benchmarks, from their records of {job, system, value}.

def in_order(f): reduce (.[] | f) as $key ([]; if index([$key]) then . else . + [$key] end);
def rounded: if . < 100 then . * 100 | round / 100 else round end;

# [{job, cells: [{system, value}]}], with medians, and frfs first.
def rows:
  . as $all
  | [in_order(.job)[] as $job
     | $all | map(select(.job == $job)) as $own
     | {$job, cells: [$own | in_order(.system)[] as $system
         | {$system, value: ($own | map(select(.system == $system).value) | sort | .[length / 2 | floor])}]
         | sort_by(.system != "frfs")}];
def with_peers: map(select(.cells | length > 2));
def beside($frfs): "\(.value | rounded) (\($frfs.value / .value | rounded)×)";

def table:
  "| workload | \(.[0].cells | map(.system) | join(" | ")) |",
  "|---|\(.[0].cells | map("--:|") | join(""))",
  (.[] | .cells[0] as $first
   | "| \(.job) | \($first.value | rounded) | \(.cells[1:] | map(beside($first)) | join(" | ")) |");

# For rows that each have a yardstick of their own.
def pairs:
  "| workload | frfs | beside |", "|---|--:|--:|",
  (.[] | .cells[0] as $frfs
   | "| \(.job) | \($frfs.value | rounded) | \(.cells[1:] | map("\(.system): \(beside($frfs))") | join("")) |");

# A panel for each workload, with a bar for each system, scaled to the longest.
def chart:
  rows | with_peers
  | "<svg xmlns='http://www.w3.org/2000/svg' width='900' height='\((length / 3 | ceil) * 130 + 10)' font-family='sans-serif' font-size='12'>",
    "<rect width='100%' height='100%' fill='white'/>",
    (to_entries[] | (.value.cells | map(.value) | max) as $most
     | "<g transform='translate(\(.key % 3 * 300 + 10) \((.key / 3 | floor) * 130 + 20))'>",
       "<text font-weight='bold'>\(.value.job)</text>",
       (.value.cells | to_entries[] | (.key * 19 + 9) as $y | .value | (.value / $most * 160 | round) as $width
        | "<text y='\($y + 11)'>\(.system)</text>"
          + "<rect x='62' y='\($y)' width='\($width)' height='14' fill='\(if .system == "frfs" then "#1f6fb2" else "#b4b9c0" end)'/>"
          + "<text x='\($width + 66)' y='\($y + 11)'>\(.value | round)</text>"),
       "</g>"),
    "</svg>";
