<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A SIPREC recorder that takes A-law">
  <recv request="INVITE" rrs="true">
    <action>
      <ereg regexp="siprec" search_in="hdr" header="Require:" check_it="true" assign_to="checked"/>
      <ereg regexp="\+sip\.src" search_in="hdr" header="Contact:" check_it="true" assign_to="checked"/>
      <ereg regexp="a=sendonly..a=label:1.*a=sendonly..a=label:2" search_in="body" check_it="true" assign_to="checked"/>
      <ereg regexp="rs-metadata\+xml..Content-Disposition: recording-session" search_in="body" check_it="true" assign_to="checked"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=srs
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:srs@[local_ip]:[local_port];transport=tcp>;+sip.srs
    Allow: INVITE, ACK, BYE, UPDATE
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio [voice] RTP/AVP 8
    a=recvonly
    a=label:1
    m=audio [voice] RTP/AVP 8
    a=recvonly
    a=label:2
  ]]></send>
  <recv request="ACK"/>
  <label id="listening"/>
  <recv request="BYE" optional="true" next="ended"/>
  <recv request="UPDATE"/>
  <send next="listening"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <label id="ended"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <Reference variables="checked"/>
</scenario>
