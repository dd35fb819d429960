// The posterior of the fractions at given lifetimes: where it lies, and a grid that follows it.
// A `vec2f` called a unit holds a number between 0 and 1, and its complement.

const SPREAD = 1.9;

fn unit_from_odds(odds: vec2f) -> vec2f {
    return odds / max(odds.x + odds.y, 1e-30);
}

fn unit_mode(slope_0: f32, slope_1: f32, curvature: f32) -> vec2f {
    let low = slope_0 + slope_1 <= 0.0;
    let variance = 1.0 / (curvature + 4.0);
    let half = select(-slope_1, slope_0, low) * variance * 0.5;
    let sum = sqrt(half * half + variance) + abs(half);
    let near = clamp(select(variance / sum, sum, half > 0.0), 1e-15, 0.5);
    return select(vec2f(1.0 - near, near), vec2f(near, 1.0 - near), low);
}

fn unit_climb(here: vec2f, slope: f32, curvature: f32) -> vec2f {
    let bend = max(curvature, 0.0);
    return unit_mode(slope + bend * here.x, slope - bend * here.y, bend);
}

// Slope and curvature.
fn unit_walls(here: vec2f) -> vec2f {
    let near = max(min(here.x, here.y), 1e-15);
    let push = 1.0 / near - 4.0 * near;
    return vec2f(select(-push, push, here.x <= here.y), 1.0 / (near * near) + 4.0);
}

fn unit_precision(here: vec2f, curvature: f32) -> f32 {
    let area = here.x * here.y;
    return curvature * area * area + dot(here, here);
}

struct Spread {
    location: vec2f,
    scale: f32,
    first: f32,
    length: f32,
}

fn spread_around(mode: vec2f, curvature: f32) -> Spread {
    let area = mode.x * mode.y;
    let softness = inverseSqrt(unit_precision(mode, curvature));
    let location = mode + vec2f(-1.0, 1.0) * area * softness * softness * (mode.y - mode.x);
    let scale = max(area * softness * SPREAD, 1e-18);
    let ends = location * inverseSqrt(location * location + scale * scale);
    return Spread(location, scale, -ends.x, ends.x + ends.y);
}

// The quantile `y` as a unit, and its derivative.
fn spread_at(spread: Spread, y: f32) -> vec3f {
    let level = spread.first + y * spread.length;
    let stretch = inverseSqrt(max(1.0 - level * level, 1e-7));
    let reach = spread.scale * stretch;
    let place = clamp(spread.location + vec2f(level, -level) * reach, vec2f(1e-15), vec2f(1.0));
    return vec3f(place, reach * spread.length * stretch * stretch);
}

struct Quadratic {
    curvature: vec3f,
    background: f32,
    share: vec2f,
    gradient: vec2f,
}

fn quadratic_around(origin: vec3f, gradient: vec2f, curvature: vec3f) -> Quadratic {
    let diagonal = max(curvature.xz, vec2f());
    let most = sqrt(diagonal.x) * sqrt(diagonal.y);
    let bounded = vec3f(diagonal.x, clamp(curvature.y, -most, most), diagonal.y);
    return Quadratic(bounded, origin.z, unit_from_odds(origin.xy), gradient);
}

fn times(quadratic: Quadratic, step: vec2f) -> vec2f {
    return vec2f(dot(quadratic.curvature.xy, step), dot(quadratic.curvature.yz, step));
}

fn gradient_at(quadratic: Quadratic, step: vec2f) -> vec2f {
    return quadratic.gradient - times(quadratic, step);
}

fn step_to(quadratic: Quadratic, to: vec3f) -> vec2f {
    return vec2f(to.x * quadratic.share.y - to.y * quadratic.share.x, to.z - quadratic.background);
}

struct Line {
    background: f32,
    signal: f32,
    scale: vec2f,
    ends: vec2f,
}

fn line_at(detected: vec2f, place: vec2f) -> Line {
    let background = params.background_low + place.x * params.background_length;
    let signal = params.signal_low + place.y * params.background_length;
    let scale = 1.0 / (signal * detected + background);
    return Line(background, signal, scale, signal * detected * scale);
}

fn detected_at(line: Line, place: vec2f) -> vec3f {
    return vec3f(place * line.ends, line.background * dot(place, line.scale));
}

// To all short, then to all long.
fn steps_to_ends(line: Line, quadratic: Quadratic) -> vec4f {
    let backgrounds = line.background * line.scale - quadratic.background;
    return vec4f(line.ends.x * quadratic.share.y, backgrounds.x, -line.ends.y * quadratic.share.x, backgrounds.y);
}

// The mode along the line as a unit, and the curvature there.
fn line_mode(line: Line, quadratic: Quadratic) -> vec3f {
    let ends = steps_to_ends(line, quadratic);
    let along = ends.xy - ends.zw;
    let curvature = max(dot(along, times(quadratic, along)), 0.0);
    let slope_0 = dot(along, gradient_at(quadratic, ends.zw));
    let slope_1 = dot(along, gradient_at(quadratic, ends.xy));
    return vec3f(unit_mode(slope_0, slope_1, curvature), curvature);
}

struct Placement {
    quadratic: Quadratic,
    detected: vec2f,
    centre: vec2f,
    spread: Spread,
}

fn place_fractions(quadratic: Quadratic, detected: vec2f, start: vec2f, passes: u32) -> Placement {
    var centre = start;
    var share = quadratic.share;
    var stiffness = 0.0;
    let range = params.background_length;
    for (var sweep = 0u; sweep < select(0u, passes, range > 0.0); sweep++) {
        let line = line_at(detected, centre);
        let rates = share * detected * line.scale * line.scale * range;
        let across = vec2f(rates.y * quadratic.share.x - rates.x * quadratic.share.y, rates.x + rates.y);
        let gradient = gradient_at(quadratic, step_to(quadratic, detected_at(line, share)));
        let bent = times(quadratic, across);
        var slope = dot(across, gradient);
        stiffness = max(dot(across, bent), 0.0);
        if params.has_short != 0u {
            let ends = steps_to_ends(line, quadratic);
            let along = ends.xy - ends.zw;
            let coupling = dot(along, bent);
            let curvature = max(dot(along, times(quadratic, along)), 0.0);
            let rise = dot(along, gradient);

            let outer_walls = unit_walls(centre);
            let yields = coupling / (stiffness + outer_walls.y);
            let moved = unit_climb(share, rise - yields * (slope + outer_walls.x), curvature - yields * coupling);
            let step = moved.x * share.y - moved.y * share.x;
            share = moved;

            let walls = unit_walls(share);
            let variance = 1.0 / (curvature + walls.y);
            let confined = walls.y * variance;
            let narrowing = range / line.signal;
            slope -= coupling * ((rise - curvature * step + walls.x) * variance + step) + confined * narrowing;
            stiffness = max(stiffness - coupling * variance * coupling, 0.0) + confined * narrowing * narrowing;
        }
        centre = unit_climb(centre, slope, stiffness);
    }
    return Placement(quadratic, detected, centre, spread_around(centre, stiffness));
}

struct Point {
    detected: vec3f,
    jacobian: f32,
    fractions: vec3f,
}

// `lattice` holds the coordinates for the background and the share.
fn point_at(placement: Placement, lattice: vec2f) -> Point {
    var background = vec3f(placement.centre, 1.0);
    if params.background_length > 0.0 {
        background = spread_at(placement.spread, lattice.x) * vec3f(1.0, 1.0, params.background_length);
    }
    let line = line_at(placement.detected, background.xy);
    if params.has_short == 0u {
        return Point(detected_at(line, vec2f(0.0, 1.0)), background.z, vec3f(0.0, line.signal, line.background));
    }
    let mode = line_mode(line, placement.quadratic);
    let share = spread_at(spread_around(mode.xy, mode.z), lattice.y);
    let scale = line.scale / dot(share.xy, line.scale);
    let jacobian = background.z * line.signal * share.z * scale.x * scale.y;
    return Point(detected_at(line, share.xy), jacobian, vec3f(line.signal * share.xy * scale, line.background));
}

// The detected fractions at the mode, and the posterior's volume around it.
fn middle(placement: Placement) -> vec4f {
    let line = line_at(placement.detected, placement.centre);
    if params.has_short == 0u {
        return vec4f(detected_at(line, vec2f(0.0, 1.0)), placement.spread.scale);
    }
    let mode = line_mode(line, placement.quadratic);
    let scale = line.scale / dot(mode.xy, line.scale);
    let width = mode.x * mode.y * inverseSqrt(unit_precision(mode.xy, mode.z));
    return vec4f(detected_at(line, mode.xy), placement.spread.scale * line.signal * width * scale.x * scale.y);
}
