//! Places, as members of a sorted set.

mod area;
mod grid;
pub mod search;

use super::arguments::double;
use super::sorted_sets::add::{Options, add};
use super::{Call, Error, Outcome};
use crate::keyspace::values::SortedSet;
use crate::resp::{Args, DoubleText, Reply};
use grid::Point;

pub fn geoadd(call: &mut Call) -> Outcome {
    let (options, first) = Options::parse(call, Options::NX | Options::XX | Options::CH);
    let count = call.args.len() - first;
    if count == 0 || !count.is_multiple_of(3) || options.contains(Options::NX | Options::XX) {
        return Err(Error::SYNTAX);
    }
    let args = call.args;
    let members =
        (first..args.len()).step_by(3).map(|index| Ok((parse_point(args, index)?.score(), args.at(index + 2))));
    let members = members.collect::<Outcome<Vec<_>>>()?;
    if add(call, options, &members)? {
        propagate_members(call, &args.rest(1).take(first - 1).collect::<Vec<_>>(), members.into_iter());
    }
    Ok(())
}

/// Sends a ZADD, whose key and options are `head`.
fn propagate_members<'a>(call: &mut Call, head: &[&[u8]], members: impl Iterator<Item = (f64, &'a [u8])>) {
    let members: Vec<_> = members.map(|(score, member)| (DoubleText::new(score), member)).collect();
    let words: Vec<_> =
        head.iter().copied().chain(members.iter().flat_map(|(score, member)| [&score[..], member])).collect();
    call.propagate_with(&[b"ZADD"], words.iter());
}

pub fn geopos(call: &mut Call) -> Outcome {
    for_each_place(call, |point, reply| match point {
        Some(point) => reply_with_point(reply, point),
        None => reply.null_array(),
    })
}

pub fn geohash(call: &mut Call) -> Outcome {
    for_each_place(call, |point, reply| reply.bulk_or_null(point.map(Point::geohash)))
}

fn for_each_place(call: &mut Call, write: fn(Option<Point>, &mut Reply)) -> Outcome {
    let set: SortedSet = call.keys.read(call.key(1))?;
    call.reply.array(call.args.len() - 2);
    call.args.rest(2).for_each(|member| write(set.score(member).map(Point::from_score), &mut call.reply));
    Ok(())
}

pub fn geodist(call: &mut Call) -> Outcome {
    let unit = match call.args.len() {
        4 => 1.0,
        5 => unit_metres(call.args, 4)?,
        _ => return Err(Error::SYNTAX),
    };
    let set: SortedSet = call.keys.read(call.key(1))?;
    let [from, to] = [2, 3].map(|index| set.score(&call.args[index]).map(Point::from_score));
    call.reply.bulk_or_null(from.zip(to).map(|(from, to)| distance_text(from.metres_to(to) / unit)));
    Ok(())
}

fn parse_point(args: Args, index: usize) -> Outcome<Point> {
    let point @ Point { longitude, latitude } =
        Point { longitude: double(&args[index])?, latitude: double(&args[index + 1])? };
    let invalid = || Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    point.is_on_map().then_some(point).ok_or_else(invalid)
}

fn unit_metres(args: Args, index: usize) -> Outcome<f64> {
    args.choice(index, &[("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)])
        .ok_or(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn distance_text(distance: f64) -> String {
    format!("{distance:.4}")
}

fn reply_with_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.decimal(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}
