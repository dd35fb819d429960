// The sum over a cell's points, as a tiled matrix product with its reduction fused. `src/posterior/sum.rs` is the
// specification, and `src/backend/gpu/shader.rs` generates the constants.
//
// A workgroup takes MEMBERS members of one cell and QUANTITIES of their quantities, and goes over the points a chunk
// at a time. First each invocation is a point, and puts the members' weights there into workgroup memory. Then each
// is a bin of one quantity, and adds up the weights of its points. No weight reaches device memory.
//
// Direct3D's FXC allows a barrier only where it can see that all invocations arrive. So the one loop that holds
// barriers counts to a uniform, and nothing returns early.

struct Params {
    chunks: u32,
    quantities: u32,
    tail: f32,
    doubtful_end: f32,
    doubtful_variance: f32,
    band_doubts: f32,
    widest_band: f32,
}

// One workgroup's members. The places are in `input`.
struct Item {
    rows_at: u32,
    lists_at: u32,
    bins_at: u32,
    states_at: u32,
    coefficients_at: u32,
    terms: u32,
    members: u32,
    first_record: u32,
    nonce: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> items: array<Item>;
@group(0) @binding(2) var<storage, read> input: array<u32>;
@group(0) @binding(3) var<storage, read_write> output: array<u32>;

// A number for each member, in two halves, from each invocation.
var<workgroup> tile: array<vec4f, 2 * CHUNK>;

struct Eight {
    low: vec4f,
    high: vec4f,
}

fn number(at: u32) -> f32 {
    return bitcast<f32>(input[at]);
}

fn four(at: u32) -> vec4f {
    return vec4f(number(at), number(at + 1u), number(at + 2u), number(at + 3u));
}

fn put(slot: u32, values: Eight) {
    tile[slot] = values.low;
    tile[CHUNK + slot] = values.high;
}

fn tiled(slot: u32, member: u32) -> f32 {
    return tile[member / 4u * CHUNK + slot][member % 4u];
}

fn weight(log_weight: vec4f) -> vec4f {
    return exp(clamp(log_weight, vec4f(-LOG_WEIGHT_LIMIT), vec4f(LOG_WEIGHT_LIMIT)));
}

// The point is in the low byte.
fn with_point(sum: Eight, point: u32, share: f32) -> Eight {
    return Eight(sum.low + share * tile[point & 0xffu], sum.high + share * tile[CHUNK + (point & 0xffu)]);
}

// Adds the weights in one bin. A list has a word for each bin, with the start and the end of its points among
// the bytes that follow. Taking a word of those in each turn keeps lavapipe under its limit of 65,535 turns.
fn gather(list_at: u32, bin: u32, before: Eight) -> Eight {
    let start = input[list_at + bin] & 0xffffu;
    let end = input[list_at + bin] >> 16u;
    var sum = before;
    for (var word = start / 4u; 4u * word < end; word++) {
        let points = input[list_at + BINS + word];
        let places = 4u * word + vec4u(0u, 1u, 2u, 3u);
        let inside = vec4f(places >= vec4u(start)) * vec4f(places < vec4u(end));
        // One point after another, or their weights would all wait in registers, and fewer waves would fit.
        sum = with_point(sum, points, inside.x);
        sum = with_point(sum, points >> 8u, inside.y);
        sum = with_point(sum, points >> 16u, inside.z);
        sum = with_point(sum, points >> 24u, inside.w);
    }
    return sum;
}

@compute @workgroup_size(CHUNK)
fn sum(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) index: u32) {
    let item = items[group.x];
    // Spare invocations repeat the last quantity.
    let own_quantity = min(group.y * QUANTITIES + index / BINS, params.quantities - 1u);
    var mass = Eight();
    var squares = Eight();
    var best = Eight(vec4f(-3e38), vec4f(-3e38));
    var best_chunk = Eight();
    var chunks_done = 0u;
    for (var chunk = 0u; chunk < params.chunks; chunk++) {
        let point = chunk * CHUNK + index;
        let row_at = item.rows_at + point / RUN * (1u + item.terms) * RUN + point % RUN;
        var logs = Eight();
        for (var term = 0u; term < item.terms; term++) {
            let value = number(row_at + (1u + term) * RUN);
            logs.low += value * four(item.coefficients_at + term * MEMBERS);
            logs.high += value * four(item.coefficients_at + term * MEMBERS + 4u);
        }
        best_chunk.low = select(best_chunk.low, vec4f(f32(chunk)), logs.low > best.low);
        best_chunk.high = select(best_chunk.high, vec4f(f32(chunk)), logs.high > best.high);
        best = Eight(max(best.low, logs.low), max(best.high, logs.high));
        if item.states_at != 0u {
            let state = (input[item.states_at + point / 4u] >> (point % 4u * 8u)) & 0xffu;
            logs.low += four(item.coefficients_at + (item.terms + state) * MEMBERS);
            logs.high += four(item.coefficients_at + (item.terms + state) * MEMBERS + 4u);
        }
        let weights = Eight(weight(logs.low + number(row_at)), weight(logs.high + number(row_at)));
        squares = Eight(squares.low + weights.low * weights.low, squares.high + weights.high * weights.high);
        put(index, weights);
        workgroupBarrier();
        mass = gather(item.lists_at + (chunk * params.quantities + own_quantity) * LIST_WORDS, index % BINS, mass);
        chunks_done++;
        workgroupBarrier();
    }

    // From here on, each of the first invocations is one quantity of one member.
    let member = index % MEMBERS;
    let quantity = group.y * QUANTITIES + index / MEMBERS;
    let is_wanted = index < MEMBERS * QUANTITIES && member < item.members && quantity < params.quantities;
    let turns = select(0u, CHUNK, is_wanted);

    if index % CANDIDATE_STRIDE == 0u {
        put(index, best);
        put(index + 1u, best_chunk);
    }
    workgroupBarrier();
    var highest = -3e38;
    var best_point = 0u;
    for (var slot = 0u; slot < turns; slot += CANDIDATE_STRIDE) {
        if tiled(slot, member) > highest {
            highest = tiled(slot, member);
            best_point = u32(tiled(slot + 1u, member)) * CHUNK + slot;
        }
    }
    workgroupBarrier();
    put(index, squares);
    workgroupBarrier();
    var all_squares = 0.0;
    for (var slot = 0u; slot < turns; slot++) {
        all_squares += tiled(slot, member);
    }
    workgroupBarrier();
    put(index, mass);
    workgroupBarrier();

    if is_wanted {
        var marginal = Marginal(item.bins_at + quantity * BINS_WORDS, index / MEMBERS * BINS, member, 1.0);
        var total = 0.0;
        for (var bin = 0u; bin < BINS; bin++) {
            total += probability(marginal, bin);
        }
        marginal.per_total = 1.0 / total;
        let summary = summarise(marginal, total, all_squares / total / total);
        let first = bitcast<vec4u>(vec4f(summary.mean, summary.mode, summary.sd, summary.lower));
        let second = vec4u(bitcast<vec2u>(vec2f(summary.upper, summary.error)), summary.cut, bitcast<u32>(log(total) - highest));
        // The proof that these very words were computed for this submission and this record, from every chunk.
        let record = item.first_record + member * params.quantities + quantity;
        let proof = item.nonce + record + chunks_done + dot(first + second, vec4u(1u)) + best_point;
        let at = record * RECORD_WORDS;
        for (var i = 0u; i < 4u; i++) {
            output[at + i] = first[i];
            output[at + 4u + i] = second[i];
        }
        output[at + 8u] = best_point;
        output[at + 9u] = proof;
    }
}
