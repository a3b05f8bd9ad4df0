//! GEOSEARCH, GEORADIUS and their kin. What they store goes to replicas as members, since it depends
//! on how each server's trigonometry rounds.

use super::area::{Area, Shape};
use super::grid::Point;
use super::{distance_text, parse_point, propagate_members, reply_with_point, unit_metres};
use crate::commands::sorted_sets::build;
use crate::commands::sorted_sets::ranges::Interval;
use crate::commands::{Call, Error, Flag, Outcome, integer};
use crate::config::Events;
use crate::keyspace::Blob;
use crate::keyspace::values::{End, Kind, SortedSet};
use crate::resp::{Args, Reply, parse_double, parse_integer};
use std::ops::Bound;

const MEMBERS_PER_ZADD_MAX: usize = 1024;

#[derive(Default)]
struct Query {
    /// The centre, which is unknown for a member of a missing key, and whether it is a member.
    centre: Option<(Option<Point>, bool)>,
    /// With the metres in its unit.
    shape: Option<(Shape, f64)>,
    with_distance: bool,
    with_score: bool,
    with_point: bool,
    order: Option<End>,
    count: Option<usize>,
    takes_any: bool,
    /// The index of the key to store in.
    target: Option<usize>,
    stores_distance: bool,
}

struct Hit {
    member: Blob,
    score: f64,
    distance: f64,
}

pub fn georadius(call: &mut Call) -> Outcome {
    run(call, 1, |query, args, _| query.read_point(args, 2).and_then(|_| query.read_circle(args, 4)).map(|_| 6))
}

pub fn georadiusbymember(call: &mut Call) -> Outcome {
    run(call, 1, |query, args, set| {
        query.read_member(args, 2, set)?;
        // Redis does not read the radius for a missing key.
        query.read_circle(args, 3).or_else(|error| if set.len() == 0 { Ok(0) } else { Err(error) }).map(|_| 5)
    })
}

pub fn geosearch(call: &mut Call) -> Outcome {
    run(call, 1, |_, _, _| Ok(2))
}

pub fn geosearchstore(call: &mut Call) -> Outcome {
    run(call, 2, |query, _, _| {
        query.target = Some(1);
        Ok(3)
    })
}

/// `begin` reads the arguments that have fixed places, and returns the index after them.
fn run(call: &mut Call, source: usize, begin: impl Fn(&mut Query, Args, SortedSet) -> Outcome<usize>) -> Outcome {
    let found = call.keys.find_to_read_as(call.key(source), Kind::SortedSet)?;
    let (set, mut query) = (call.keys.get(found), Query::default());
    let mut index = begin(&mut query, call.args, set)?;
    while index < call.args.len() {
        index += 1 + query.read_option(call, index, set)?;
    }
    query.check(call)?;
    let hits = query.search(set);
    match query.target {
        Some(target) => query.store(call, target, &hits),
        None => query.reply(&mut call.reply, &hits),
    }
    Ok(())
}

/// Each `read_` method returns how many arguments it took.
impl Query {
    fn read_option(&mut self, call: &Call, index: usize, set: SortedSet) -> Outcome<usize> {
        let (args, next, is_search) = (call.args, index + 1, call.command.name.starts_with("geosearch"));
        let may_store = call.command.flags.contains(Flag::WRITE);
        let is_free = |is_member| self.centre.is_none_or(|centre| centre.1 == is_member);
        let flag = match (&args[index].to_ascii_uppercase()[..], args.len() - next) {
            (b"WITHDIST", _) => &mut self.with_distance,
            (b"WITHHASH", _) => &mut self.with_score,
            (b"WITHCOORD", _) => &mut self.with_point,
            (b"ANY", _) => &mut self.takes_any,
            (b"STOREDIST", _) if is_search && may_store => &mut self.stores_distance,
            (order @ (b"ASC" | b"DESC"), _) => {
                self.order = Some(if order == b"ASC" { End::Front } else { End::Back });
                return Ok(0);
            }
            (b"COUNT", 1..) => {
                let count = Some(integer(&args[next])?).filter(|count| *count > 0);
                self.count = Some(count.ok_or(Error::fixed("ERR COUNT must be > 0"))? as usize);
                return Ok(1);
            }
            (option @ (b"STORE" | b"STOREDIST"), 1..) if !is_search && may_store => {
                (self.target, self.stores_distance) = (Some(next), option == b"STOREDIST");
                return Ok(1);
            }
            _ if !is_search => return Err(Error::SYNTAX),
            (b"FROMMEMBER", 1..) if is_free(true) => return self.read_member(args, next, set),
            (b"FROMLONLAT", 2..) if is_free(false) => return self.read_point(args, next),
            (b"BYRADIUS", 2..) if matches!(self.shape, None | Some((Shape::Circle { .. }, _))) => {
                return self.read_circle(args, next);
            }
            (b"BYBOX", 3..) if matches!(self.shape, None | Some((Shape::Rectangle { .. }, _))) => {
                return self.read_box(args, next);
            }
            (b"BYPOLYGON", 1..) if self.shape.is_none() && self.centre.is_none() => {
                return self.read_polygon(args, next);
            }
            _ => return Err(Error::SYNTAX),
        };
        *flag = true;
        Ok(0)
    }

    fn read_point(&mut self, args: Args, index: usize) -> Outcome<usize> {
        self.centre = Some((Some(parse_point(args, index)?), false));
        Ok(2)
    }

    fn read_member(&mut self, args: Args, index: usize, set: SortedSet) -> Outcome<usize> {
        let point = set.score(&args[index]).map(Point::from_score);
        self.centre = Some((point, true));
        if point.is_none() && set.len() > 0 {
            Err(Error::fixed("ERR could not decode requested zset member"))
        } else {
            Ok(1)
        }
    }

    fn read_circle(&mut self, args: Args, index: usize) -> Outcome<usize> {
        let radius = Some(length(&args[index], "radius")?).filter(|radius| *radius >= 0.0);
        let (radius, unit) =
            (radius.ok_or(Error::fixed("ERR radius cannot be negative"))?, unit_metres(args, index + 1)?);
        self.shape = Some((Shape::Circle { radius: radius * unit }, unit));
        Ok(2)
    }

    fn read_box(&mut self, args: Args, index: usize) -> Outcome<usize> {
        let (width, height) = (length(&args[index], "width")?, length(&args[index + 1], "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        let unit = unit_metres(args, index + 2)?;
        self.shape = Some((Shape::Rectangle { width: width * unit, height: height * unit }, unit));
        Ok(3)
    }

    fn read_polygon(&mut self, args: Args, index: usize) -> Outcome<usize> {
        let count =
            parse_integer(&args[index]).filter(|count| (3..=(args.len() - index - 1) as i64 / 2).contains(count));
        let count = count.ok_or(Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"))? as usize;
        let corners = (0..count).map(|corner| parse_point(args, index + 1 + 2 * corner)).collect::<Outcome<_>>()?;
        let Area { centre, shape } = Area::polygon(corners);
        (self.centre, self.shape) = (Some((Some(centre), false)), Some((shape, 1.0)));
        Ok(1 + 2 * count)
    }

    fn check(&self, call: &Call) -> Outcome {
        let is_search = call.command.name.starts_with("geosearch");
        let one_of = |options| {
            Err(Error::quoting(&format!("ERR exactly one of {options} can be specified for "), &call.args[0], ""))
        };
        if self.target.is_some() && (self.with_distance || self.with_score || self.with_point) {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Error::new(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        match (&self.centre, &self.shape) {
            (None, _) => one_of("FROMMEMBER or FROMLONLAT"),
            (_, None) if is_search => one_of("BYRADIUS and BYBOX"),
            _ if self.takes_any && self.count.is_none() => {
                Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
            }
            _ => Ok(()),
        }
    }

    fn search(&mut self, set: SortedSet) -> Vec<Hit> {
        let (Some((Some(centre), _)), Some((shape, unit))) = (self.centre, self.shape.take()) else {
            return Vec::new();
        };
        let (area, count) = (Area { centre, shape }, self.count.unwrap_or(usize::MAX));
        let candidates = area.cells().into_iter().map(|cell| cell.scores()).flat_map(|scores| {
            set.range(
                Interval::Scores(Bound::Included(scores.start), Bound::Excluded(scores.end)).ranks_in(set),
                End::Front,
            )
        });
        let inside = candidates.filter_map(|(score, member)| {
            Some(Hit { distance: area.metres_to(Point::from_score(score))? / unit, member: member.into(), score })
        });
        let mut hits: Vec<_> = inside.take(if self.takes_any { count } else { usize::MAX }).collect();
        match self.order.or((self.count.is_some() && !self.takes_any).then_some(End::Front)) {
            Some(End::Front) => hits.sort_by(|one, other| one.distance.total_cmp(&other.distance)),
            Some(End::Back) => hits.sort_by(|one, other| other.distance.total_cmp(&one.distance)),
            None => {}
        }
        hits.truncate(count);
        hits
    }

    fn reply(&self, reply: &mut Reply, hits: &[Hit]) {
        let extras = [self.with_distance, self.with_score, self.with_point].into_iter().map(usize::from).sum::<usize>();
        reply.array(hits.len());
        for hit in hits {
            if extras > 0 {
                reply.array(1 + extras);
            }
            reply.bulk(&hit.member);
            if self.with_distance {
                reply.bulk(distance_text(hit.distance));
            }
            if self.with_score {
                reply.integer(hit.score as i64);
            }
            if self.with_point {
                reply_with_point(reply, Point::from_score(hit.score));
            }
        }
    }

    fn store(&self, call: &mut Call, target: usize, hits: &[Hit]) {
        let (key, score) = (call.key(target), |hit: &Hit| if self.stores_distance { hit.distance } else { hit.score });
        let mut members: Vec<_> = hits.iter().map(|hit| (score(hit), (&hit.member).into())).collect();
        let entry = build(key, &mut members, &call.keys.tuning.packing);
        let event = if target == 1 { "geosearchstore" } else { "georadiusstore" };
        if call.keys.store_result(key, entry, Events::SORTED_SET, event) {
            call.propagate_as(&[b"DEL", key.name]);
            for some in hits.chunks(MEMBERS_PER_ZADD_MAX) {
                propagate_members(call, &[key.name], some.iter().map(|hit| (score(hit), &hit.member[..])));
            }
        }
        call.reply.integer(hits.len());
    }
}

fn length(text: &[u8], what: &str) -> Outcome<f64> {
    parse_double(text).ok_or_else(|| Error::new(format!("ERR need numeric {what}")))
}
