-- Sends the requests in the file that is named first, in turn. Each is stored after its length.
-- "%KEY%" in one becomes a new idempotency key. Each connection waits the ms that are
-- given third between requests. Prints how many responses were not a 200.

local requests, sent, threads = {}, 0, {}
others = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local file = io.open(args[1], "rb")
  for length in file:lines() do
    table.insert(requests, file:read(tonumber(length)))
  end
  run = args[2]
  local pause = tonumber(args[3])
  if pause > 0 then delay = function() return pause end end
end

function request()
  sent = sent + 1
  return (requests[sent % #requests + 1]:gsub("%%KEY%%", run .. sent))
end

function response(status)
  if status ~= 200 then others = others + 1 end
end

function done(summary)
  local errors = summary.errors
  local failed = threads[1]:get("others") + errors.connect + errors.read + errors.write
  print(string.format("result %d %d %d", summary.requests, summary.duration, failed + errors.timeout))
end
