// The search for a posterior's lifetimes, and the mesh that maps the unit square onto them.
// It runs `scout`, `settle` and `recentre`, and then rounds of `rows`, `settle`, `recentre` and `mesh`.

const WORTH_MOVING = 0.5;
const WIDENING = 0.35;
const BRIGHT = vec2f(4096.0, 32768.0);
const FLATTER = 0.6;

// One team for each of sixteen pairs of lifetimes of each pixel. It also lays out the first rows.
@compute @workgroup_size(TEAM_WORKGROUP)
fn scout(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let item = join_team(group, local);
    let pixel = item % params.pixels;
    let lane = item / params.pixels;
    if lane >= LANES {
        return;
    }
    let short = params.axes[0];
    let long = params.axes[1];
    let side = select(LANES, 4u, free_lifetimes() == 2u);
    let log_short = short.low + (f32(lane % side) + 0.5) / f32(side) * (short.high - short.low);
    let low = max(log_short, long.low);
    let node = node_at(vec2f(log_short, low + (f32(lane * side / LANES) + 0.5) / f32(side) * (long.high - low)));
    let centred = fit_fractions(pixel, node, first_guess(node), FIRST_PLACE, 0.03);
    let detected = damp(centred.detected, middle(centred.placement).xyz);
    let found = Centre(detected, log_likelihood(pixel, node, detected), centred.placement.centre, node.log_tau);
    if member != 0u {
        return;
    }
    var range = select(vec2f(long.low, long.high), vec2f(short.low, short.high), is_free(0u));
    if free_lifetimes() == 2u {
        range.y = min(range.y, long.high - 1e-3 * (long.high - max(long.low, short.low)));
    }
    let outer = range.x + (range.y - range.x) * f32(lane) / f32(LANES - 1u);
    searches[pixel].candidates[lane] = Candidate(found, LOWEST, centred.steps + 1u, outer);
    if lane == 0u {
        searches[pixel].round = 0u;
        searches[pixel].done = 0u;
        searches[pixel].kept = 0u;
        searches[pixel].log_density = LOWEST;
        pixels[pixel].evaluations = 0u;
    }
}

// One team for each pixel: fits the fractions at the best candidate's lifetimes, and makes that the centre.
// The best scout is taken as it is.
@compute @workgroup_size(TEAM_WORKGROUP)
fn settle(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let pixel = join_team(group, local);
    if pixel >= params.pixels || searches[pixel].done != 0u {
        return;
    }
    var best = searches[pixel].candidates[0].centre;
    var evaluations = 0u;
    var log_density = LOWEST;
    for (var lane = 0u; lane < LANES; lane++) {
        let other = searches[pixel].candidates[lane];
        if other.centre.log_likelihood > best.log_likelihood {
            best = other.centre;
        }
        evaluations += other.evaluations;
        log_density = max(log_density, other.log_density);
    }
    // Scouts report no density, and come before there is a centre.
    let first = log_density == LOWEST && searches[pixel].round == 0u;
    let moves = first || best.log_likelihood > WORTH_MOVING;
    var gain = 0.0;
    if moves && !first {
        let node = node_at(best.log_tau);
        let start = damp(pixels[pixel].centre.detected, best.detected);
        let centred = fit_fractions(pixel, node, start, best.place, 0.0);
        best = Centre(centred.detected, 0.0, centred.placement.centre, node.log_tau);
        gain = log_likelihood(pixel, node, centred.detected);
        evaluations += centred.steps + 1u;
    }
    if member == 0u {
        if moves {
            pixels[pixel].centre = best;
        }
        pixels[pixel].moved = u32(moves);
        pixels[pixel].gain = gain;
        pixels[pixel].evaluations += evaluations;
        searches[pixel].log_density = max(max(searches[pixel].log_density, log_density) - gain, LOWEST);
    }
}

// Of the kept row at this rank: `log τ`, the log-mass, and the knots on either flank of the ridge.
fn ranked(pixel: u32, rank: u32) -> vec4f {
    let row = &searches[pixel].rows[searches[pixel].order[rank]];
    return vec4f((*row).log_tau, (*row).log_mass, (*row).knots[4], (*row).knots[INNER_KNOTS - 5u]);
}

// For the log-mass and the two flanks, from the three rows around `middle_rank`.
fn bulges(pixel: u32, middle_rank: u32, width: f32, noise: vec3f) -> vec3f {
    if middle_rank == 0u || middle_rank + 1u == searches[pixel].kept {
        return vec3f();
    }
    let here = ranked(pixel, middle_rank);
    let before = here - ranked(pixel, middle_rank - 1u);
    let after = ranked(pixel, middle_rank + 1u) - here;
    let spans = max(vec2f(before.x, after.x), vec2f(1e-9));
    let turn = before.yzw / spans.x - after.yzw / spans.y;
    return sign(turn) * max(abs(turn) - noise / min(spans.x, spans.y), vec3f()) / (spans.x + spans.y) * width * width;
}

fn is_rough(pixel: u32, cell: u32, top: f32) -> bool {
    let left = ranked(pixel, cell);
    let right = ranked(pixel, cell + 1u);
    let width = right.x - left.x;
    let depth = top - max(left.y, right.y);
    let fall = abs(left.y - right.y);
    let breadths = vec2f(left.w - left.z, right.w - right.z);
    let breadth = (breadths.x + breadths.y) / 2.0;
    let noise = vec3f(0.5, 0.1 * breadth, 0.1 * breadth);
    let before = bulges(pixel, cell, width, noise);
    let after = bulges(pixel, cell + 1u, width, noise);
    let bulge = max(max(before.x, after.x), 1e-9);
    let along = max(bulge - fall, 0.0) / bulge * 0.5;
    let gain = bulge * along * along;
    let turns = any(abs(vec4f(before.yz, after.yz)) > vec4f((1.0 + depth) * breadth));
    let widens = abs(breadths.x - breadths.y) > (1.0 + depth) * min(breadths.x, breadths.y) * WIDENING;
    let steep = fall > DROP + DROP_PER_DEPTH * depth;
    return width > 4e-6 && ((gain > GAIN && depth - gain < HIDDEN_DEPTH) || (depth < DEPTH && (steep || turns || widens)));
}

fn set_knot(pixel: u32, knot: u32, cell: u32, along: f32) {
    let left = &searches[pixel].rows[searches[pixel].order[cell]];
    let right = &searches[pixel].rows[searches[pixel].order[cell + 1u]];
    searches[pixel].outer[knot] = (*left).log_tau + along * ((*right).log_tau - (*left).log_tau);
    for (var inner = 0u; inner < INNER_KNOTS; inner++) {
        let first = (*left).knots[inner];
        searches[pixel].inner[knot * INNER_KNOTS + inner] = first + along * ((*right).knots[inner] - first);
    }
}

fn weave(pixel: u32, top: f32) {
    let cells = searches[pixel].kept - 1u;
    let power = vec2f(1.0, select(1.0, FLATTER, photons_of(pixel) > BRIGHT[free_lifetimes() - 1u]));
    var tempered = 0.0;
    for (var cell = 0u; cell < cells; cell++) {
        tempered += cell_mass(ranked(pixel, cell).xy * power, ranked(pixel, cell + 1u).xy * power, top * power.y);
    }
    var cell = 0u;
    var passed = 0.0;
    var ends = array(ranked(pixel, 0u).xy * power, ranked(pixel, 1u).xy * power);
    var mass = cell_mass(ends[0], ends[1], top * power.y);
    for (var knot = 1u; knot + 1u < OUTER_KNOTS; knot++) {
        let wanted = tempered * knot_level(knot, OUTER_KNOTS);
        while cell + 1u < cells && passed + mass <= wanted {
            passed += mass;
            cell++;
            ends = array(ends[1], ranked(pixel, cell + 1u).xy * power);
            mass = cell_mass(ends[0], ends[1], top * power.y);
        }
        let share = (wanted - passed) / max(mass, 1e-30);
        set_knot(pixel, knot, cell, cell_quantile(ends[0], ends[1], share));
    }
    set_knot(pixel, 0u, 0u, 0.0);
    set_knot(pixel, OUTER_KNOTS - 1u, cells - 1u, 1.0);
}

// One invocation for each pixel: keeps the round's rows, and lays out the next ones or weaves the mesh.
@compute @workgroup_size(64)
fn mesh(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let pixel = invocation(group, local);
    if pixel >= params.pixels || searches[pixel].done != 0u {
        return;
    }
    let search = &searches[pixel];
    let gain = pixels[pixel].gain;
    pixels[pixel].moved = 0u;
    (*search).round++;
    let last_round = (*search).round == MAX_ROUNDS;
    let stale = abs(gain) > sqrt(0.1 * photons_of(pixel) + 100.0) && !last_round;
    let kept = (*search).kept + select(LANES, 0u, stale);
    for (var row = (*search).kept; row < kept; row++) {
        var rank = row;
        for (; rank > 0u && (*search).rows[row].log_tau < ranked(pixel, rank - 1u).x; rank--) {
            (*search).order[rank] = (*search).order[rank - 1u];
        }
        (*search).order[rank] = row;
    }
    (*search).kept = kept;
    var top = LOWEST;
    for (var row = 0u; row < kept; row++) {
        (*search).rows[row].log_mass -= gain;
        top = max(top, (*search).rows[row].log_mass);
    }
    if stale {
        return;
    }
    var rough: array<u32, LANES>;
    var cells = 0u;
    for (var cell = 0u; cell + 1u < kept && cells < LANES; cell++) {
        if is_rough(pixel, cell, top) {
            rough[cells] = cell;
            cells++;
        }
    }
    if cells == 0u || last_round {
        weave(pixel, top);
        (*search).done = 1u;
        return;
    }
    for (var lane = 0u; lane < LANES; lane++) {
        let left = ranked(pixel, rough[lane % cells]).x;
        let right = ranked(pixel, rough[lane % cells] + 1u).x;
        let siblings = (LANES - 1u - lane % cells) / cells + 1u;
        (*search).candidates[lane].outer = left + f32(lane / cells + 1u) / f32(siblings + 1u) * (right - left);
    }
}
